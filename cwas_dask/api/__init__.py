"""The public function of each method."""

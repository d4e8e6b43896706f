"""A seed's own connections: the connectome itself, follow-up maps, and what drives a finding."""

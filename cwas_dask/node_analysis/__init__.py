"""What the node-wise methods share: one job, components, effect sizes and finer p-values."""

"""Memory plan, seed blocks to Dask graph, tile stream, checkpoints and the client."""

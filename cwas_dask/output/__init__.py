"""The output folder: its maps and tables, their BIDS names, and replacing and checking it safely."""

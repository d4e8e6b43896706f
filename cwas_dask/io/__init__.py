"""Reading the files that users bring: scans, tables and pipelines' folders, on any storage."""

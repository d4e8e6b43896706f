"""Quality control of a cohort: its measures, its outliers and its page."""

"""What a study found: its measures, their tests, and the tables and sentences that report them. Internal."""

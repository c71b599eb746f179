"""The case file: its text, its shared keys, and the way from it to a solve."""

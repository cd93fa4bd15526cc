"""Cross-validation: ways to split a record, and scores."""

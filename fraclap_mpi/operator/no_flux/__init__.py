"""The operator in a closed vessel, which nothing enters or leaves."""

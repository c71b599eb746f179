"""The boundary of a domain: exact shapes, their crossings with grid lines, and distances."""

"""The box, its nodes, their split over the ranks, domains and fields."""

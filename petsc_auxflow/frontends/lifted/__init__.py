"""What the front ends of UFL libraries share. Nothing here imports one of those libraries."""

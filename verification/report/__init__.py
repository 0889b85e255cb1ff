"""What `oog verify` leaves on disk: the data, the figures and one page to hand on."""

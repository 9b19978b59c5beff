"""What several tests share: simulated data, and ways to drive the command and the page."""

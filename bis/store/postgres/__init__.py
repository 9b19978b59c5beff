"""PostgreSQL itself: its programs, the private server, and poolers. It knows nothing of soil."""

"""Jobs: their records and their queue, and how a method reads its inputs."""

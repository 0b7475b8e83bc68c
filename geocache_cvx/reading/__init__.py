"""From the bytes of users' files to libraries, points and placements."""

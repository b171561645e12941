"""The minimum-time vehicle model: candidate paths, racing lines and speed profiles."""

"""Failure probabilities of a limit state with random inputs."""

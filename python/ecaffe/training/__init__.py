"""The one solver loop and the run folder. Nothing here knows what is being learned."""

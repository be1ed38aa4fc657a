"""The samplers, the choice between them, and the checks that their draws missed no mode."""

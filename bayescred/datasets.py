"""Three published tables, and a simulated motor book of any size."""

from bayescred.data.datasets import california, hachemeister, motor, ships

__all__ = ["california", "hachemeister", "motor", "ships"]

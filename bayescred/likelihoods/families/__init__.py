"""The laws of a row's noise and of a risk's own effect, with a folder for each family."""

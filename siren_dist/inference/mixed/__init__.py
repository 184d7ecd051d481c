"""The likelihood of mixed binaries, and of several classes of merger in one catalog."""

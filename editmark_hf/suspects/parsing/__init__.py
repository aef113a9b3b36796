"""Finding the lists of numbers in a reply, without seeing the key's answer."""

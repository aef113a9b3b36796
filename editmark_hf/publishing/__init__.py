"""Publishing to the Hub: the commit, the card, the commitment, and the search for secrets."""

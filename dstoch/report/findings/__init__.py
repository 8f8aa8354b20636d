"""What each kind of result says, in plain words. The first sentence is the headline."""

"""The paper's method: the follower in every cell, and the leader over cells. Not public."""

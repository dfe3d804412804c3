"""The moves that lower the score. They propose, and the score alone accepts.

`follower` fits one more source in any box, and `scan` chooses the boxes. `steady` is the leader for
steady sources. `in_time` is that for rates that change, which `schedule` fits.
"""

"""The paper's method: the follower in every cell, and the leader over cells. Not public.

1. `reconstruct` poses the problem, asks for the best cell, and guards against a runaway rate.
2. `best_cell` settles the penalty and goes through the blocks. `dask_chunks` does that on a
   cluster, and `plume_index` (with `index_parts` and `index_file`) through an index.
3. `block_solver` calls the kernels on one block.
4. `reconstruction` holds the answer and its notes, which `formatting` writes out.

`solve_follower` takes step 3 for every cell, and returns the `rate_maps`. `batch` repeats step 1.
"""

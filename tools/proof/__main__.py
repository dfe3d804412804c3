import sys

from tools.proof import bend, floors, table, turns, weight
from tools.proof.intervals import NotProved

STEPS = (
    weight.constants,
    weight.ends,
    weight.chords,
    table.errors,
    bend.shape,
    turns.places,
    turns.last_fall,
    floors.curvature,
    floors.slopes,
)


def main():
    failed = False
    for step in STEPS:
        try:
            print(f"proved: {step()}", flush=True)
        except NotProved as error:
            print(f"NOT PROVED: {step.__module__}.{step.__name__}: {error}", flush=True)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

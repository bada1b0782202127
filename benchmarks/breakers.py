"""Every breaker of a double-busbar IEEE 118 grid, opened in turn and made to lie. pypowsybl is the plant."""

import sys

from tests.support.breaker_trials import POINT_LISTS, try_breakers


def main(*point_lists: str) -> None:
    print("| Points | Indication | Frames | Named | Rejecting | Worst loading error | False violations |")
    print("| --- " * 7 + "|")
    for point_list in point_lists or POINT_LISTS:
        outcomes = list(try_breakers(point_list))
        for case in ("true", "shows open", "shows closed"):
            mine = [each for each in outcomes if each.case == case]
            assert all(each.converged for each in mine)
            named = sum(bool(each.suspects) if case == "true" else each.named for each in mine)
            rejecting, false = (
                sum(bool(getattr(each, name)) for each in mine) for name in ("rejected", "false_violations")
            )
            worst = max(each.loading_error for each in mine)
            print(
                f"| {point_list} | {case} | {len(mine)} | {named} | {rejecting} | {worst:.1f} | {false} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])

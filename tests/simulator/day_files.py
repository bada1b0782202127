"""A small made-up day in the layout of RTS-GMLC."""

import numpy as np

HOURS = np.arange(24)
LOAD_MW = np.stack([800 - 200 * np.cos((HOURS - lag) * np.pi / 12) for lag in (4, 6)], axis=1).round(2)
WIND_MW = (50 + 50 * np.sin(np.arange(288) / 20)).round(1)
RUNNING = (HOURS >= 8) & (HOURS <= 19)


def write_day(folder):
    folder.mkdir(exist_ok=True)
    stamps = [f"2021-03-02 {hour:02}:00:00" for hour in HOURS]
    files = {
        "load": [
            "Year,Month,Day,Period,1,2",
            *(f"2021,3,2,{k},{a},{b}" for k, (a, b) in enumerate(LOAD_MW, 1)),
        ],
        "wind": ["Year,Month,Day,Period,HILL", *(f"2021,3,2,{k},{mw}" for k, mw in enumerate(WIND_MW, 1))],
        "commitment": [
            "time,BASE,PEAKER",
            *(f"{t},1,{on:d}" for t, on in zip(stamps, RUNNING.tolist(), strict=True)),
        ],
        "generation": [
            "time,PEAKER,BASE",
            *(f"{t},{40 * on},500" for t, on in zip(stamps, RUNNING, strict=True)),
        ],
    }
    for name, lines in files.items():
        (folder / f"{name}.csv").write_text("\n".join(lines) + "\n")
    return folder

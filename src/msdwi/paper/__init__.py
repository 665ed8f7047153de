"""The figures, Table 1 and claims of Mani et al. (Magn Reson Med 2020;83:2253), made again on any scan.

The way in is `STAGES`, which the workflow's target `figures` runs; docs/paper.md describes what comes out.

    contents.py     which scan and which methods each figure shows
    simulation.py   stand-ins for the paper's scans
    selection.py    the slices and volumes to show
    shown.py        those slices by each method: `ShownSlices`, which every figure and score starts from
    scores.py       a method's measures, by measures.py and sharpness.py; resolution.py has the single-shot scan's
    drawing.py      a figure, by one of the *_figures.py, from panels.py and zooms.py on a page.py
    timing.py       Table 1
    claims.py       each claim's verdict
"""

STAGES = {  # stage name: "module:function" under msdwi
    "figure-simulate": "paper.simulation:simulate_stage",
    "figure-simulate-single-shot": "paper.simulation:single_shot_stage",
    "figure-select": "paper.selection:select_stage",
    "figure-solve": "paper.shown:solve_stage",
    "figure-time": "paper.timing:time_stage",
    "figure-table": "paper.timing:table_stage",
    "figure-draw": "paper.drawing:draw_stage",
    "figure-claims": "paper.claims:claims_stage",
}

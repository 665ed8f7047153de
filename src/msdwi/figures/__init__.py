"""The paper's figures, table and claims."""

STAGES = {  # stage name: "module:function" under msdwi
    "figure-simulate": "figures.simulation:simulate_stage",
    "figure-simulate-single-shot": "figures.simulation:single_shot_stage",
    "figure-select": "figures.selection:select_stage",
    "figure-solve": "figures.solve:solve_stage",
    "figure-time": "figures.timing:time_stage",
    "figure-table": "figures.timing:table_stage",
    "figure-draw": "figures.drawing:draw_stage",
    "figure-claims": "figures.claims:claims_stage",
}

# The stages of the figures, and what each is made from.

from msdwi.paper.contents import FIGURES, LABELS, SETTINGS, methods_of
from msdwi.paper.selection import Selection

TABLE = Path("figures/table1.tsv")
CLAIMS = Path("figures/claims.tsv")
SOLVED = Pattern(Path(), "{scan}").work("figures/{method}_{index}_{part}.npz")
TIMES = Path("work/figures/times-{size}.json")


def role(field):
    """Asked for only when a figure is, so that a study which cannot have figures still runs."""
    with or_exit():
        return CAST.role(field)


def selection(field):
    checkpoints.figure_select.get(field=field)
    return Selection.load(role(field), ROOT)


def selected_from(wildcards):
    paths = paths_of(role(wildcards.field).scan)
    return [paths.mask, paths.description, paths.conversion]


def solved_as(scan):
    """The role whose selection gives a scan's volumes. A scan that plays both has the same volumes in each."""
    return "3t" if role("3t").scan == scan else "7t"


def shown(field, methods, fibres):
    """What the figures of one role are drawn from."""
    scan, chosen = role(field), selection(field)
    patterns = [*CORRECTED, *tensor_maps(SCAN)]
    if fibres:
        patterns += [*qball_maps(SCAN), *(COMPARED if scan.compared else [])]
    solved = [path for method in methods for index in chosen.slices for path in chosen.files(scan, method, index)]
    if solved and (other := solved_as(scan.scan)) != field:
        selection(other)  # the solving jobs cannot be planned before it is made
        solved.append(Selection.path(role(other)))
    return [ROOT / path for path in (Selection.path(scan), *solved)] + each_scan(patterns, [scan.scan])


def figure_inputs(wildcards):
    field, methods = FIGURES[wildcards.figure]
    return shown(field, methods, fibres=not methods)


def timed_inputs(wildcards):
    name = CAST.timed[int(wildcards.size)]
    return [paths_of(name).kspace, paths_of(name).calibration, ROOT / PLAN.sources[name].input.parent / "truth"]


def solve_arguments(scan, method, index, part):
    volumes = selection(solved_as(scan)).parts(method)[int(part)]
    output = str(SOLVED).format(folder=paths_of(scan).folder, scan=scan, method=method, index=index, part=part)
    return {"index": index, "settings": SETTINGS[method], "volumes": volumes, "output": output}


def solving_need(scan, method, part, **_):
    """A share of a whole slice's job."""
    volumes = selection(solved_as(scan)).parts(method)[int(part)]
    share = replace(PLAN.description(scan).scan, volumes=len(volumes))
    return resources.need("reconstruct", share, replace(CONFIG, reconstruct=SETTINGS[method]))


def drawing_need(figure=None, **_):
    """About as much as correcting the scans shown. The claims, which have no figure, take both."""
    needs = [PLAN.need("preprocess", role(field).scan) for field in ([FIGURES[figure][0]] if figure else ["3t", "7t"])]
    return resources.Need(500 + sum(each.megabytes for each in needs), 60 + sum(each.seconds for each in needs))


def time_arguments(size):
    name = CAST.timed[int(size)]
    return {"scan": name, "source": PLAN.sources[name].input, "output": str(TIMES).format(size=size)}


def timing_need(size, **_):
    pixels = (int(size) / 256) ** 2
    return resources.Need(800 + 1500 * pixels, 30 + 400 * pixels)


def stand_in_arguments(stand_in):
    return {"folder": SIMULATED / stand_in, "stand_in": CAST.stand_ins[stand_in]}


def select_arguments(field):
    return {"role": replace(role(field), zooms=None), "fit": CONFIG.fit, "slices": list(CAST.slices(field))}


def draw_arguments(figure):
    return {"figure": figure, "role": role(FIGURES[figure][0]), "fit": CONFIG.fit}


def table_arguments():
    return {"times": expand(str(TIMES), size=CAST.timed), "output": TABLE}


def claim_arguments():
    return {"role_3t": role("3t"), "role_7t": role("7t"), "fit": CONFIG.fit, "table": TABLE, "output": CLAIMS}


def claim_inputs(wildcards):
    return [*shown("3t", methods_of("3t"), fibres=False), *shown("7t", methods_of("7t"), fibres=True), ROOT / TABLE]


def reported(path):
    return report(ROOT / path, category="Figures", labels={"figure": Path(path).stem})


SELECT = Stage("figure-select", select_arguments, need=resources.SMALL, log="figures/select-{field}")
TIME = Stage("figure-time", time_arguments, need=timing_need, log="figures/time-{size}")
TIME.threads = lambda wildcards: max(workflow.cores // len(CAST.timed), 1)  # so that little runs beside these jobs
STAND_IN = ROOT / SIMULATED / "{stand_in}"
SIMULATION = {"arguments": stand_in_arguments, "need": resources.SIMULATION}
STEPS = {  # their inputs and outputs
    Stage("figure-simulate", **SIMULATION, log="figures/simulate-{stand_in}"): (
        [],
        [STAND_IN / "scan.h5", directory(STAND_IN / "truth")],
    ),
    Stage("figure-simulate-single-shot", **SIMULATION, log="figures/simulate-{stand_in}-single-shot"): (
        [],
        series(STAND_IN / "singleshot.nii.gz"),
    ),
    Stage("figure-solve", solve_arguments, need=solving_need, log="{folder}/{scan}/figure-{method}-{index}-{part}"): (
        [SCAN.kspace, SCAN.calibration],
        ROOT / SOLVED,
    ),
    Stage("figure-draw", draw_arguments, need=drawing_need, log="figures/{figure}"): (
        figure_inputs,
        [reported("figures/{figure}.png"), ROOT / "figures/{figure}.pdf"],
    ),
    TIME: (timed_inputs, ROOT / TIMES),
    Stage("figure-table", table_arguments, need=resources.SMALL, log="figures/table1"): (
        expand(str(ROOT / TIMES), size=CAST.timed),
        reported(TABLE),
    ),
    Stage("figure-claims", claim_arguments, need=drawing_need, log="figures/claims"): (
        claim_inputs,
        [reported(CLAIMS), reported("figures/quality.tsv")],
    ),
}

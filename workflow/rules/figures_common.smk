# The scans of the figures, and the helpers of their rules.

from dataclasses import replace

from msdwi.paper.contents import FIGURES, LABELS, SETTINGS, Contents, methods_of
from msdwi.paper.selection import Selection

CAST = Contents(PLAN)
# The timed jobs share all the cores out, so that little runs beside them. On a cluster each has its own allocation.
TIMED_CORES = max(snakemake_internals.cores_of_whole_machine(workflow) // len(CAST.timed), 1)


def role(field):
    """Asked for only when a figure is, so that a study which cannot have figures still runs."""
    try:
        return CAST.role(field)
    except InputError as error:
        print(f"msdwi: error: {describe_error(error)}", file=sys.stderr)
        sys.exit(1)


def selection(field):
    checkpoints.figure_select.get(field=field)
    return Selection.load(role(field))


def selected_from(wildcards):
    paths = role(wildcards.field).paths
    return [paths.mask, paths.description, paths.conversion]


def solved_as(scan):
    """The role whose selection gives a scan's volumes. A scan that plays both has the same volumes in each."""
    return "3t" if role("3t").scan == scan else "7t"


def volumes_to_solve(wildcards):
    return selection(solved_as(wildcards.scan)).parts(wildcards.method)[int(wildcards.part)]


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
    return [Selection.path(scan), *each_scan(patterns, [scan.scan]), *solved]


def figure_inputs(wildcards):
    field, methods = FIGURES[wildcards.figure]
    return shown(field, methods, fibres=not methods)


def claim_inputs(wildcards):
    return shown("3t", methods_of("3t"), fibres=False) + shown("7t", methods_of("7t"), fibres=True)


def timed_inputs(wildcards):
    scan = PLAN.sources[CAST.timed[int(wildcards.size)]]
    return [scan.paths.kspace, scan.paths.calibration, scan.input.parent / "truth"]


def solving_need(wildcards):
    """A share of a whole slice's job."""
    config = replace(CONFIG, reconstruct=SETTINGS[wildcards.method])
    scan = replace(description(wildcards).scan, volumes=len(volumes_to_solve(wildcards)))
    return resources.need("reconstruct", scan, config)


def drawing_need(wildcards):
    """About as much as correcting the scans shown. The claims, which have no figure, take both."""
    fields = [FIGURES[wildcards.figure][0]] if wildcards.get("figure") else ["3t", "7t"]
    scans = [Description.load(role(field).paths.description).scan for field in fields]
    needs = [resources.need("preprocess", scan, CONFIG) for scan in scans]
    return resources.Need(500 + sum(each.megabytes for each in needs), 60 + sum(each.seconds for each in needs))


def timing_need(wildcards):
    pixels = (int(wildcards.size) / 256) ** 2
    return resources.Need(800 + 1500 * pixels, 30 + 400 * pixels)

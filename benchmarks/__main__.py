import argparse
import os
import platform
import warnings
from pathlib import Path

import phfit
from benchmarks import (
    answers,
    comparisons,
    covariates,
    coverage,
    decisions,
    features,
    fine_gray,
    forecasts,
    hidden_states,
    optimum,
    panel,
    peers,
    prediction,
    raw_tables,
    reading,
    scaling,
    stays,
    terms,
    workloads,
)

SECTIONS = {
    "peers": peers.exact_times,
    "peers-censored": peers.incomplete_data,
    "peers-splines": peers.splines,
    "kernel": scaling.kernel,
    "rows": scaling.rows,
    "phases": scaling.phases,
    "startup": scaling.startup,
    "semi-markov": features.semi_markov,
    "regression": covariates.time_ratios,
    "hazards": covariates.hazard_ratios,
    "groups-speed": terms.many_groups,
    "tables": raw_tables.skill,
    "tables-speed": raw_tables.against_a_forest,
    "tables-rows": raw_tables.rows,
    "panel-msm": panel.against_msm,
    "panel-visits": panel.visits,
    "answers": answers.run,
    "fine-gray": fine_gray.against_cmprsk,
    "fine-gray-rows": fine_gray.rows,
    "stays": stays.real_data,
    "stays-rows": stays.growth,
    "reading": reading.run,
    "bootstrap": features.bootstrap,
    "rounded": workloads.rounded,
    "million": workloads.million_rows,
    "fifty-phases": workloads.fifty_phases,
    "two-states": workloads.two_states,
    "report": workloads.large_report,
    "prediction": prediction.held_out,
    "prediction-covariates": prediction.held_out_with_covariates,
    "auto-cost": prediction.cost,
    "approximation": decisions.approximation,
    "long-chains": decisions.long_chains,
    "forecast": forecasts.speed,
    "optimum": optimum.reference_sets,
}
STUDIES = {
    "search": optimum.against_a_long_search,
    "hidden-states": hidden_states.two_states,
    "three-hidden-states": hidden_states.three_states,
    "coverage": coverage.bands,
    "ratio-coverage": comparisons.weibull_intervals,
    "coxian-ratio-coverage": comparisons.coxian_intervals,
    "auto-ratio-coverage": comparisons.automatic_intervals,
    "proportionality": comparisons.proportionality,
    "groups": comparisons.groups,
    "auto-coverage": prediction.coverage,
    "auto-small": prediction.small_samples,
    "forecast-coverage": forecasts.coverage,
    "life-coverage": forecasts.life_coverage,
    "terms-coverage": terms.coverage,
    "tables-coverage": raw_tables.coverage,
    "panel-search": panel.search,
    "panel-coverage": panel.coverage,
    "fine-gray-coverage": fine_gray.coverage,
    "calibration": fine_gray.calibration,
    "calibration-cv": fine_gray.cross_validated_calibration,
    "stays-coverage": stays.coverage,
    "level": coverage.test_of_fit,
}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((x.split(":")[1].strip() for x in lines if "model name" in x), platform.processor())


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=f"Sections: {', '.join(SECTIONS)}.",
        epilog=f"Long studies, run only if named: {', '.join(STUDIES)}.",
    )
    parser.add_argument("sections", nargs="*", default=list(SECTIONS))
    known, chosen = SECTIONS | STUDIES, parser.parse_args().sections
    if strange := set(chosen) - set(known):
        parser.error(f"unknown sections: {', '.join(strange)}")
    print(
        f"phfit {phfit.__version__}, Python {platform.python_version()}, {processor()}, "
        f"{os.cpu_count()} cores, one thread"
    )
    warnings.simplefilter("ignore", phfit.ConvergenceWarning)  # tables report convergence
    phfit.CoxianFitter(2).fit(phfit.datasets.load_vhf())  # warm-up
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        known[name]()


main()

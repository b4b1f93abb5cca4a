"""spider section 4: its two experiments in one report."""

from emulation.papers import spider_repair, spider_routing
from emulation.papers.findings import Study
from emulation.papers.running import StudyOptions


def study(options: StudyOptions) -> Study:
    routing, repair = spider_routing.study(options), spider_repair.study(options)
    return Study(
        title="spider: routing and rerouting by artificial spiders",
        source="Yang, Wang, Shi and Du, MPLS Router and Re-router Model Based on Artificial Spider.",
        method=[
            "The KL topology, with links of 100 Mbit/s and 10 ms. A public edge list gives 27 links; 9-13 "
            "comes from the paper's paths.",
            *routing.method,
            *repair.method,
        ],
        claims=routing.claims + repair.claims,
        charts=routing.charts + repair.charts,
        tables=routing.tables + repair.tables,
        warnings=routing.warnings + repair.warnings,
    )

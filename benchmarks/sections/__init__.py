"""One module a table of the docs. Each one's docstring is the method that is printed above its table."""

from benchmarks.sections import (
    arch,
    arch_vcas,
    barriers,
    cross_check,
    envelopes,
    episodes,
    fine_tuning,
    forever,
    gradient,
    immrax,
    prove,
    regions,
    repair,
    stages,
    tube_chain,
)

_OF_PROVE = (envelopes, episodes, arch, arch_vcas, forever, regions, repair, prove, tube_chain)
_OF_CERTIFY = (barriers, cross_check, fine_tuning, stages)
_OF_REACH = (gradient, immrax)
SECTIONS = {
    module.__name__.rpartition(".")[2]: module.SECTION for module in _OF_PROVE + _OF_CERTIFY + _OF_REACH
}

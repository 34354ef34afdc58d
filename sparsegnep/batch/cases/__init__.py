"""The kinds of case that commands and sweeps share, so that their names agree."""

from sparsegnep.batch.cases.case import Case
from sparsegnep.batch.cases.charges import ChargesCase
from sparsegnep.batch.cases.market import MarketCase
from sparsegnep.batch.cases.routing import DemoCase, RoutingCase
from sparsegnep.batch.cases.user_file import FileCase

KINDS: dict[str, type[Case]] = {
    "demo": DemoCase,
    "routing": RoutingCase,
    "charges": ChargesCase,
    "market": MarketCase,
    "solve": FileCase,
}

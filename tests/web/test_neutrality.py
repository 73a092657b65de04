"""The audit and the explorer import and name no particular market."""

import re
from pathlib import Path

from te_chain.core.terms import Rule
from te_chain.markets import MARKETS

PACKAGE = Path(__file__).parents[2] / "te_chain"


def test_no_market_or_rule_is_named():
    # "flexibility" and "bilateral" are also traits of rules, which generic code may ask for.
    names = "|".join(name for name in MARKETS if name != "flexibility")
    modules = "|".join(module for module, *_ in MARKETS.values())
    rules = "|".join(rule.name for rule in Rule)
    named = re.compile(rf"[\"']({names})[\"']|markets\.({modules})\b|Rule\.({rules})|terms\.rule ?(===|\])")
    files = [path for folder in ("audit", "web") for path in (PACKAGE / folder).rglob("*.*")]
    sources = [path for path in files if path.suffix in (".py", ".js", ".html")]
    assert len(sources) > 30
    assert [path.name for path in sources if named.search(path.read_text(encoding="utf-8"))] == []

"""The operator clears a flexibility request out of the way."""

from pathlib import Path

from te_chain.client.following import follow
from tests.client.cast import DEPOSIT, KEYS


def test_a_dismissed_request_frees_its_time_and_all_money(shell, market):
    Path("offers.csv").write_text("participant,alpha,beta,max_kwh,baseline_kwh\nfarm,0,1,5,20\n")
    Path("peak.yaml").write_text(
        "market: flexibility\nbids: offers.csv\nrequest_kwh: 5\nreward: 3\npenalty: 1\nperiod_minutes: 10\n"
    )
    shell("operator", "register campus relayer.json --role requester")
    market.deposit(KEYS["relayer"], 15, mint=True)
    shell("operator", "open scenario.yaml")
    shell("relayer", "open peak.yaml --start 2025-01-03T12:10")
    shell("farm", "bid --scenario peak.yaml --round 2")
    opening = "open scenario.yaml --start 2025-01-03T12:00"
    assert "see `te-chain dismiss`" in shell.refused("operator", opening)
    assert "NotOperator" in shell.refused("relayer", "dismiss 2")
    assert "no round 7" in shell.refused("operator", "dismiss 7", 2)

    follower = follow(market._ledger)
    shell("operator", "dismiss 2")
    assert "dismissed the request in round 2" in shell.text(None, "status").stdout
    follower.refresh()
    for each in (follower, follow(market._ledger)):
        assert each.taking_bids(market.chain.now()) == [1] and len(each.periods) == 1
    listed = {row["round"]: row for row in shell(None, "status")["rounds"]}
    assert listed[2]["gate_closes"].startswith("2025-01-03")
    assert "has dismissed round 2" in shell.refused("farm", "bid --scenario peak.yaml --round 2")
    shell("operator", opening)
    assert "NotARequest" in shell.refused("operator", "dismiss 3")
    shell("shop", "settle")
    assert (market.withdraw(KEYS["farm"]), market.withdraw(KEYS["relayer"])) == (DEPOSIT, 15)
    audited = shell(None, "audit")
    assert audited["ok"] and "the operator dismissed the request" in str(audited["verdicts"])

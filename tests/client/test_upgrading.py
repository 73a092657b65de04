"""A live market on version 1 goes on with today's commands, and then moves as docs/upgrading.md says."""

from pathlib import Path

from tests.client.cast import DEPOSIT, MEMBERS, ORACLES, PAYOUTS, near, version_1


def trade_and_meter(shell, market, number):
    for name in MEMBERS:
        orders = "--fixed-load" if name == "retailer" else "bids.csv"
        shell(name, f"bid {orders} --round {number}")
    shell("operator", "unschedule")
    shell(None, f"wait {number} book-closes --jump")
    for name in ORACLES[:2]:
        shell(name, "oracle --once")
    shell(None, f"wait {number} delivery-ends --jump")
    Path("readings.csv").write_text("participant,period,net_export_kwh\nfarm,1,40\nmill,1,-30\nshop,1,0\n")
    assert shell("meter", "meter readings.csv")["rounds"][0]["stage"] == "settled"
    assert near(shell(None, f"status --round {number}")["payouts"], PAYOUTS)
    assert shell(None, "audit")["ok"]


@version_1
def test_a_market_moves_from_version_1_to_2(shell, market):
    shell("operator", "open scenario.yaml --every 1h")
    shell("oracle1", "oracle --once")
    for role, command in (
        ("operator", "tariff --import-price 9 --export-price 1"),
        ("operator", "appoint --arbiter relayer.json"),
        ("farm", "join"),
        ("farm", "account void-signatures"),
        ("grid", "bid bids.csv --standing"),
        ("dso", "forgive farm"),
    ):
        assert "needs version 2" in shell.refused(role, command, 2)
    trade_and_meter(shell, market, 1)
    assert "200" in shell.text(None, "statement --account farm").stdout

    posts = [
        *(f"--oracle {name}.json" for name in ORACLES),
        *(f"--{p} {p}.json" for p in ("meter", "dso", "provider")),
    ]
    shell(
        "operator", f"deploy --deployment new.json --token {market._ledger.token.address} {' '.join(posts)}"
    )
    copied = shell("operator", "register --copy deployment.json --deployment new.json")["members"]
    assert [(row["participant"], row["bus"]) for row in copied][2:] == [
        ("farm", "30"),
        ("mill", "20"),
        ("shop", "30"),
    ]
    shell("shop", "settle")
    for name in (*MEMBERS, "dso"):
        pledges = name == "dso"
        amount = shell(name, "withdraw --all" + " --unpledge" * pledges)["amount"]
        shell(name, f"deposit {amount} --deployment new.json" + " --pledge" * pledges)
    old = shell(None, "status")
    assert (old["version"], old["escrow_holds"]) == (1, "0")

    shell.env["TE_CHAIN_DEPLOYMENT"] = "new.json"
    shell("operator", "open scenario.yaml --every 1h")
    shell("oracle1", "oracle --once")
    trade_and_meter(shell, market, 1)
    balances = {row["account"]: row["free"] for row in shell(None, "status")["accounts"] if row["role"]}
    assert near(balances, {name: DEPOSIT + 2 * PAYOUTS[name] for name in MEMBERS})

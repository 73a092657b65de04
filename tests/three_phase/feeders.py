"""Unbalanced feeders, and OpenDSS itself as the judge of what flows in them."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest

from te_chain.core.orders import Role
from te_chain.inputs.networks import read_network

DATA = Path(__file__).parents[1] / "data" / "three-phase"

# The IEEE PES 13-node test feeder, with the figures of EPRI's model of it. The line ratings are invented.
_CONFIGURATIONS = {  # ohm, and nF, for a mile
    601: ("0.3465|0.156 0.3375|0.158 0.1535 0.3414", "1.0179|0.5017 1.0478|0.4236 0.3849 1.0348", ""),
    602: ("0.7526|0.158 0.7475|0.156 0.1535 0.7436", "1.1814|0.4236 1.1983|0.5017 0.3849 1.2112", ""),
    603: ("1.3238|0.2066 1.3294", "1.3569|0.4591 1.3471", ""),
    605: ("1.3292", "1.3475", ""),
    606: (
        "0.791721|0.318476 0.781649|0.28345 0.318476 0.791721",
        "0.438352|0.0276838 0.396697|-0.0184204 0.0276838 0.438352",
        "383.948|0 383.948|0 0 383.948",
    ),
    607: ("1.3425", "0.5124", "236"),
}
_LINES = [  # from, to, phases, configuration, feet, amps
    ("rg60", 632, "1.2.3", 601, 2000, 730),
    (632, 670, "1.2.3", 601, 667, 730),
    (670, 671, "1.2.3", 601, 1333, 730),
    (671, 680, "1.2.3", 601, 1000, 730),
    (632, 633, "1.2.3", 602, 500, 340),
    (632, 645, "3.2", 603, 500, 230),
    (645, 646, "3.2", 603, 300, 230),
    (692, 675, "1.2.3", 606, 500, 260),
    (671, 684, "1.3", 603, 300, 230),
    (684, 611, "3", 605, 300, 130),
    (684, 652, "1", 607, 800, 165),
]
_LOADS = {  # kW and kvar
    **{"634.1": (160, 110), "634.2": (120, 90), "634.3": (120, 90), "645.2": (170, 125)},
    **{"675.1": (485, 190), "675.2": (68, 60), "675.3": (290, 212)},
    **{"670.1": (17, 10), "670.2": (66, 38), "670.3": (117, 68)},
}
IEEE13 = "\n".join(
    [
        "new circuit.c basekv=115 pu=1.0001 bus1=sourcebus angle=30 mvasc3=20000 mvasc1=21000",
        "new transformer.sub buses=[sourcebus 650] conns=[delta wye] kvs=[115 4.16] kvas=[5000 5000]",
        "~ xhl=0.008 %rs=[0.0005 0.0005]",
        *(
            f"new transformer.reg{n} phases=1 buses=[650.{n} rg60.{n}] kvs=[2.4 2.4] kvas=[1666 1666]\n"
            "~ xhl=0.01 %loadloss=0.01\n"
            f"new regcontrol.reg{n} transformer=reg{n} winding=2 vreg=122 band=2\n"
            "~ ptratio=20 ctprim=700 r=3 x=9"
            for n in (1, 2, 3)
        ),
        "new transformer.xfm1 buses=[633 634] kvs=[4.16 0.48] kvas=[500 500] xhl=2 %rs=[.55 .55]",
        "~ normhkva=650",
        *(
            f"new linecode.{name} nphases={r.count('|') + 1} units=mi rmatrix=[{r}] xmatrix=[{x}]"
            + f" cmatrix=[{c}]" * bool(c)
            for name, (r, x, c) in _CONFIGURATIONS.items()
        ),
        *(
            f"new line.{a}-{b} bus1={a}.{at} bus2={b}.{at} linecode={code} length={feet} "
            f"units=ft normamps={amps}"
            for a, b, at, code, feet, amps in _LINES
        ),
        "new line.switch bus1=671 bus2=692 switch=y r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0 normamps=270",
        *(
            f"new load.{at.replace('.', '_')} bus1={at} phases=1 kv={0.277 if '634' in at else 2.4} "
            f"kw={p} kvar={q}"
            for at, (p, q) in _LOADS.items()
        ),
        "new load.671 bus1=671 conn=delta kv=4.16 kw=1155 kvar=660",
        "new load.646 bus1=646.2.3 phases=1 conn=delta model=2 kv=4.16 kw=230 kvar=132",
        "new load.692 bus1=692.3.1 phases=1 conn=delta model=5 kv=4.16 kw=170 kvar=151",
        "new load.611 bus1=611.3 phases=1 model=5 kv=2.4 kw=170 kvar=80",
        "new load.652 bus1=652.1 phases=1 model=2 kv=2.4 kw=128 kvar=86",
        "new capacitor.a bus1=675 kvar=600 kv=4.16",
        "new capacitor.b bus1=611.3 phases=1 kvar=100 kv=2.4",
        "set voltagebases=[115 4.16 0.48]",
        "calcv",
    ]
)

# Four wires from a weak source, with a neutral that is earthed only at the transformer and at one pole.
STREET = """set defaultbasefrequency=50
new circuit.c basekv=11 pu=1.02 bus1=mv mvasc3=40 mvasc1=30
new transformer.t buses=[mv lv.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] xhl=4 %noloadloss=0.2
new reactor.earth phases=1 bus1=lv.4 r=0.5 x=0
new reactor.pole phases=1 bus1=b.4 r=15 x=0
new linecode.main nphases=4 units=km normamps=160 cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[0.37|0.05 0.37|0.05 0.05 0.37|0.05 0.05 0.05 0.37]
~ xmatrix=[0.77|0.69 0.77|0.67 0.69 0.77|0.69 0.67 0.69 0.77]
new linecode.drop nphases=2 units=km normamps=63 rmatrix=[1.2|0.05 1.2] xmatrix=[0.83|0.75 0.83]
~ cmatrix=[0|0 0]
new line.a bus1=lv.1.2.3.4 bus2=a.1.2.3.4 linecode=main length=150 units=m
new line.b bus1=a.1.2.3.4 bus2=b.1.2.3.4 linecode=main length=200 units=m
new line.h bus1=b.2.4 bus2=h.2.4 linecode=drop length=40 units=m
new load.h phases=1 bus1=h.2.4 kv=0.23 kw=4 pf=0.95
new load.shop bus1=a.1.2.3.4 kv=0.4 kw=30 pf=0.9
new load.fence phases=1 bus1=b.3 kv=0.23 kw=0.2 pf=1
new generator.roof phases=1 bus1=b.1.4 kv=0.23 kw=5 pf=1
set voltagebases=[11 0.4]
calcv
"""

# Three wires with no ground, an open-delta regulator, a centre-tapped service and a third winding.
DELTA = """new circuit.c basekv=69 bus1=hv mvasc3=900 mvasc1=800
new transformer.sub windings=3 buses=[hv a station] conns=[wye delta wye] kvs=[69 4.8 0.48]
~ kvas=[4000 4000 500] xhl=6 xht=9 xlt=4
new transformer.r1 phases=1 buses=[a.1.2 b.1.2] kvs=[4.8 4.8] kvas=[2000 2000] xhl=1 taps=[1 1.03]
new transformer.r2 phases=1 buses=[a.3.2 b.3.2] kvs=[4.8 4.8] kvas=[2000 2000] xhl=1 taps=[1 1.02]
new line.jumper phases=1 bus1=a.2 bus2=b.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0
new line.cable bus1=b bus2=c r1=0.4 x1=0.2 r0=1 x0=0.5 c1=200 c0=200 length=2 normamps=200
new transformer.can phases=1 windings=3 buses=[c.2.3 house.1.0 house.0.2] kvs=[4.8 0.12 0.12]
~ kvas=[50 50 50] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36
new load.ab phases=1 bus1=c.1.2 conn=delta kv=4.8 kw=400 kvar=150
new load.mill bus1=c conn=delta kv=4.8 kw=500 kvar=200
new load.leg phases=1 bus1=house.1 kv=0.12 kw=5 kvar=1
new load.range phases=1 bus1=house.1.2 kv=0.24 kw=12 kvar=2
new load.station bus1=station kv=0.48 kw=60 kvar=20
set voltagebases=[69 4.8 0.48 0.208]
calcv
"""
FEEDERS = {"ieee13": IEEE13, "street": STREET, "delta": DELTA}


def read(text, folder, phases=3):
    pytest.importorskip("opendssdirect")
    (path := folder / "feeder.dss").write_text(text)
    with warnings.catch_warnings(action="ignore"):
        return read_network(path, phases)


class Replay:
    """OpenDSS's own power flow, with the taps held after one solution and every load at constant power."""

    def __init__(self, commands, injections_kw=()):
        self.engine = engine = pytest.importorskip("opendssdirect").NewContext()
        for command in [
            *commands.splitlines(),
            "set maxiterations=1000 maxcontroliter=100",
            "solve",
            "set controlmode=off",
        ]:
            engine.Text.Command(command)
        for place, power_kw in dict(injections_kw).items():
            ports = self.ports(place)
            for a, b in ports:
                bus = place.partition(".")[0]
                kv = abs(self._volts(bus, a) - self._volts(bus, b)) / 1000
                engine.Text.Command(
                    f"new load.order{engine.Loads.Count()} phases=1 bus1={bus}.{a}.{b} kv={kv} "
                    f"kw={-power_kw / len(ports)} kvar=0"
                )
        engine.Text.Command("batchedit load..* model=1 vminpu=0.1 vlowpu=0.05 vmaxpu=3")
        engine.Text.Command("batchedit generator..* vminpu=0.1 vmaxpu=3")
        engine.Text.Command("set tolerance=1e-9")
        engine.Text.Command("solve")
        assert engine.Solution.Converged()

    @classmethod
    def of(cls, commands, auction, result):
        """Replays the fills of the first period, but for those that the file or the source stands for."""
        injections_kw = {}
        for order, fill in zip(auction.book.orders, result.fills, strict=True):
            if (
                auction.book.roles[order.participant] is not Role.RETAILER
                and order.bus != auction.network.root
            ):
                name, power_kw = auction.bus_names[order.bus], fill.quantity_j / 1000 / auction.terms.period_s
                if power_kw:
                    injections_kw[name] = injections_kw.get(name, 0) + order.side.sign * power_kw
        return cls(commands, injections_kw)

    def ports(self, place):
        bus, *numbers = place.split(".")
        self.engine.Circuit.SetActiveBus(bus)
        nodes = self.engine.Bus.Nodes()
        neutral, phases = (4 if 4 in nodes else 0), sorted(set(nodes) - {4})
        if len(numbers) == 2:
            return [tuple(map(int, numbers))]
        if len(numbers) == 1:
            return [(int(numbers[0]), neutral)]
        if "line.jumper" in map(str.lower, self.engine.Circuit.AllElementNames()) and bus in "abc":
            return [(1, 2), (2, 3), (1, 3)]
        return [(phase, neutral) for phase in phases]

    def vm_pu(self, place):
        bus, ((a, b),) = place.partition(".")[0], self.ports(place)
        volts = abs(self._volts(bus, a) - self._volts(bus, b))
        return volts / (self.engine.Bus.kVBase() * 1000) / (math.sqrt(3) if b in (1, 2, 3) else 1)

    @property
    def losses_kw(self):
        supplied_kw, drawn_kw = -self.engine.Circuit.TotalPower()[0], 0
        for name in self.engine.Circuit.AllElementNames():
            if name.lower().startswith(("load.", "generator.", "pvsystem.")):
                self.engine.Circuit.SetActiveElement(name)
                drawn_kw += sum(self.engine.CktElement.Powers()[::2])
        return supplied_kw - drawn_kw

    def loadings(self):
        """The highest current over the rating, for each rated line and each transformer's first winding."""
        found, element = {}, self.engine.CktElement
        for name in map(str.lower, self.engine.Circuit.AllElementNames()):
            self.engine.Circuit.SetActiveElement(name)
            amps = (
                np.array(element.CurrentsMagAng()[::2])
                if name.startswith(("line.", "transformer."))
                else None
            )
            if name.startswith("line.") and element.NormalAmps() != 400:
                found[name] = amps.max() / element.NormalAmps()
            elif name.startswith("transformer."):
                found[name] = amps[: element.NumPhases()].max() / element.NormalAmps()
        return found

    def _volts(self, bus, node):
        self.engine.Circuit.SetActiveBus(bus)
        by_node = dict(
            zip(self.engine.Bus.Nodes(), np.array(self.engine.Bus.Voltages()).view(complex), strict=True)
        )
        return by_node[node] if node else 0

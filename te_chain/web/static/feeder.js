// The network as a single-line diagram: left to right, or top to bottom on a phone.

const PRICE_SCALE = [[0, "#5ba3f0"], [0.35, "#b4dcea"], [0.65, "#fadc6b"], [1, "#f5843a"]];

function feederChart(network, period) {
  const { buses, branches } = network;
  const [xs, ys] = [buses.map((bus) => bus.x), buses.map((bus) => bus.y)];
  const [length, breadth] = [most(xs) + 1, most(ys) - least(ys) + 1];
  const upright = isNarrow();
  const placed = (along, across) => (upright ? { x: across, y: along } : { x: along, y: across });
  const height = Math.min(upright ? 780 : 680, upright ? 100 + 36 * length : Math.max(190, 40 + 50 * breadth));
  const width = Math.min(innerWidth, 1240) - (upright ? 70 : 190);
  const [alongPx, acrossPx] = upright ? [(height - 90) / length, width / breadth] : [width / length, (height - 20) / breadth];
  const room = Math.min(alongPx, acrossPx);
  const longest = most(buses.map((bus) => Math.min(bus.name.length, 12)));
  const inside = longest <= 3 && room >= 25;
  const dot = inside ? (longest > 2 && room >= 34 ? 28 : 22) : Math.max(5, Math.min(16, room * 0.62));

  // A spur leaves its parent at a right angle. A tie bows, so that it cannot hide behind other lines.
  const path = (branch) => {
    const [near, far] = [buses[branch.from], buses[branch.to]].sort((a, b) => a.x - b.x);
    if (!branch.tie) return [[near.x, near.y], [near.x, far.y], [(near.x + far.x) / 2, far.y], [far.x, far.y]];
    const [dx, dy] = near.y === far.y ? [0, 0.6] : [near.x === far.x ? 0.6 : 0, 0];
    return [0, 0.15, 0.5, 0.85, 1].map((t) => [near.x + (far.x - near.x) * t + 2 * dx * t * (1 - t), near.y + (far.y - near.y) * t + 2 * dy * t * (1 - t)]);
  };
  const lines = (drawn, name, line) => {
    const points = drawn.flatMap((branch) => [...path(branch), [null, null]]);
    const at = placed(points.map(([x]) => x), points.map(([, y]) => y));
    return drawn.length > 0 && { ...at, name, showlegend: !!name, mode: "lines", line, hoverinfo: "skip" };
  };
  const full = period.congested.map((index) => branches[index]);
  const middles = full.map((branch) => path(branch)[2]);
  const limit = (branch) => (branch.limit_kva ? ` of ${figure(branch.limit_kva, 1, 0)} kVA` : "");

  const prices = period.prices_nano && busPrices(period).map(toPrice);
  const varies = prices && most(prices) > least(prices);
  const bar = { title: { text: plain(perKwh()), side: "top" }, thickness: 10, outlinewidth: 0, nticks: 5, exponentformat: "none" };
  const colorbar = upright ? { ...bar, orientation: "h", y: 0, yanchor: "top" } : { ...bar, len: Math.min(1, 240 / height) };
  const named = inside || (room >= (upright ? 20 : 36) && (upright ? acrossPx - dot : alongPx) >= 7 * longest + 4);
  const nodes = {
    ...placed(xs, ys),
    mode: named ? "markers+text" : "markers",
    text: buses.map((bus) => plain(clipped(bus.name, 12))),
    textposition: inside ? "middle center" : upright ? "middle right" : "top center",
    textfont: { size: inside && dot < 28 && longest === 3 ? 9 : 11, color: INK },
    showlegend: false,
    marker: {
      size: buses.map((_, at) => (at === network.root ? Math.max(12, dot) : dot)),
      symbol: buses.map((_, at) => (at === network.root ? "square" : "circle")),
      opacity: 1,
      line: { color: "#fff", width: +(dot > 7) },
      ...(varies ? { color: prices, colorscale: PRICE_SCALE, colorbar } : { color: "#a5c8f2" }),
    },
    ...hover(prices ? busLabels(network, period) : buses.map((bus) => `Bus ${plain(bus.name)}`)),
  };
  const traces = [
    lines(branches.filter((branch) => !branch.tie), "", { color: dot > 5 ? "#a7b2c0" : "#d3d9e1", width: dot > 7 ? 2 : 1 }),
    lines(branches.filter((branch) => branch.tie), "Closes a loop", { color: "#a7b2c0", width: dot > 7 ? 1.5 : 1, dash: "dot", shape: "spline" }),
    lines(full, "Congested line", { color: COLOURS.congestion, width: 6 }),
    full.length > 0 && {
      ...placed(middles.map(([x]) => x), middles.map(([, y]) => y)),
      mode: "markers",
      showlegend: false,
      // On a large network a line is too short to be seen, so it gets a ring.
      marker: { size: 18, symbol: "circle-open", color: COLOURS.congestion, line: { width: 2 }, opacity: +(alongPx < 28) },
      ...hover(full.map((branch) => `<b>Line ${plain(branch.name)}</b><br>At its limit${limit(branch)}`)),
    },
    nodes,
  ];
  const [along, across] = [[-0.6, length - 0.3], [least(ys) - Math.max(0.6, breadth / 50), most(ys) + Math.max(0.9, breadth / 50)]];
  const ranges = placed(upright ? [along[1], along[0] - 0.3] : along, across);
  return chart("The feeder", traces.filter(Boolean), {
    height,
    showlegend: traces.some((trace) => trace.showlegend),
    xaxis: { visible: false, range: ranges.x, fixedrange: upright },
    yaxis: { visible: false, range: ranges.y, fixedrange: upright },
  });
}

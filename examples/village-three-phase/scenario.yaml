# The example `village`, phase by phase. In homes.csv, bus 7.1 is phase 1 of bus 7, and bus 7 is all three.
# The network, the homes, their profiles and the prices are all synthetic.
format: 1
description: The synthetic village with each home on its own phase, cleared on the unbalanced network.
market: dlmp # clears by phase. The others clear on a balanced equivalent, and list the phase limits they break
network: network.json
phases: 3
currency: EUR
timezone: Europe/Berlin
start: 2025-05-05 00:00
period_minutes: 60
days: 7

tariffs:
  import_price: {file: prices.csv, add: 0.10}
  export_price: 0.06

forecast: yesterday # or perfect. Homes bid the forecast, and their meters read the truth
homes: homes.csv
profiles: profiles.csv

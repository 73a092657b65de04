# Thirty homes on a low-voltage feeder, for a week in May. The network, the homes, their profiles and the
# prices are all synthetic. `te-chain compare village` shows what each home pays under each market.
format: 1
description: A synthetic village of 30 homes with solar, batteries and cars trades for a week under a tariff.
market: dlmp # or day-ahead, double-auction or p2p. A list, such as [day-ahead, dlmp], runs them in turn
network: network.m
currency: EUR
timezone: Europe/Berlin
start: 2025-05-05 00:00
period_minutes: 60
days: 7

tariffs:
  import_price: {file: prices.csv, add: 0.12}
  export_price: 0.06
  standing_charge: 0.35 # for each day
  network_fee: 0.08 # for each kWh imported, and so is the tax
  tax: 0.02

forecast: yesterday # or perfect. Homes bid the forecast, and their meters read the truth
homes: homes.csv
profiles: profiles.csv

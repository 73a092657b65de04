openapi: 3.1.0
info:
  title: te-chain
  version: "1"
  description: |
    The JSON API of `te-chain serve` and `te-chain up`. It may gain fields, but loses none.

    A name that ends in `_units` is money, as a string of whole token units. `_j` is joules, of which a kWh has
    3,600,000. `_nano` is billionths of a token for one kWh, `_bps` hundredths of a percent, and `_utc_s` seconds
    since 1970. What is not known yet is null.

    Rounds count from 1, and periods from 0. In a signed order and in lists of prices, a bus is its index in
    the round's network, from 0. A field that is called `bus` is the bus's name.

    The paths with the tag `household` exist only for a live deployment.
  license: {name: MIT, identifier: MIT}
servers: [{url: /api/v1}]
security: []

paths:
  /status:
    get:
      operationId: getStatus
      summary: The deployment, and how far it has been read and audited
      responses:
        "200": {description: The status., content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: {$ref: "#/components/responses/Error"}
  /rounds:
    get:
      operationId: listRounds
      summary: Rounds, in brief
      parameters:
        - {$ref: "#/components/parameters/round"}
        - {$ref: "#/components/parameters/page"}
        - {$ref: "#/components/parameters/per_page"}
        - {$ref: "#/components/parameters/order"}
      responses:
        "200":
          description: One page of the list.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Page"
                properties: {items: {type: array, items: {$ref: "#/components/schemas/Round"}}}
        default: {$ref: "#/components/responses/Error"}
  /periods:
    get:
      operationId: listPeriods
      summary: Each period of each round, with its prices and curves
      parameters:
        - {$ref: "#/components/parameters/round"}
        - {$ref: "#/components/parameters/period"}
        - {$ref: "#/components/parameters/page"}
        - {$ref: "#/components/parameters/per_page"}
        - {$ref: "#/components/parameters/order"}
      responses:
        "200":
          description: One page of the list.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Page"
                properties: {items: {type: array, items: {$ref: "#/components/schemas/Period"}}}
        default: {$ref: "#/components/responses/Error"}
  /orders:
    get:
      operationId: listOrders
      summary: The orders of the bids that stand
      parameters:
        - {$ref: "#/components/parameters/round"}
        - {$ref: "#/components/parameters/period"}
        - {$ref: "#/components/parameters/account"}
        - {$ref: "#/components/parameters/transaction"}
        - {$ref: "#/components/parameters/search"}
        - {$ref: "#/components/parameters/page"}
        - {$ref: "#/components/parameters/per_page"}
        - {$ref: "#/components/parameters/order"}
      responses:
        "200":
          description: One page of the list.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Page"
                properties: {items: {type: array, items: {$ref: "#/components/schemas/Order"}}}
        default: {$ref: "#/components/responses/Error"}
  /trades:
    get:
      operationId: listTrades
      summary: Trades between two accounts
      parameters:
        - {$ref: "#/components/parameters/round"}
        - {$ref: "#/components/parameters/period"}
        - {$ref: "#/components/parameters/account"}
        - {$ref: "#/components/parameters/page"}
        - {$ref: "#/components/parameters/per_page"}
        - {$ref: "#/components/parameters/order"}
      responses:
        "200":
          description: One page of the list.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Page"
                properties: {items: {type: array, items: {$ref: "#/components/schemas/Trade"}}}
        default: {$ref: "#/components/responses/Error"}
  /payouts:
    get:
      operationId: listPayouts
      summary: What each round paid each account, as the auditor works it out
      parameters:
        - {$ref: "#/components/parameters/round"}
        - {$ref: "#/components/parameters/account"}
        - {$ref: "#/components/parameters/transaction"}
        - {$ref: "#/components/parameters/search"}
        - {$ref: "#/components/parameters/page"}
        - {$ref: "#/components/parameters/per_page"}
        - {$ref: "#/components/parameters/order"}
      responses:
        "200":
          description: One page of the list.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Page"
                properties: {items: {type: array, items: {$ref: "#/components/schemas/Payout"}}}
        default: {$ref: "#/components/responses/Error"}
  /runs:
    get:
      operationId: listRuns
      summary: Each connection's bill for a settlement period, and its corrections
      parameters:
        - {$ref: "#/components/parameters/account"}
        - {$ref: "#/components/parameters/start_utc_s"}
        - {$ref: "#/components/parameters/transaction"}
        - {$ref: "#/components/parameters/page"}
        - {$ref: "#/components/parameters/per_page"}
        - {$ref: "#/components/parameters/order"}
      responses:
        "200":
          description: One page of the list.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Page"
                properties: {items: {type: array, items: {$ref: "#/components/schemas/Run"}}}
        default: {$ref: "#/components/responses/Error"}
  /movements:
    get:
      operationId: listMovements
      summary: Every change of a balance
      parameters:
        - {$ref: "#/components/parameters/round"}
        - {$ref: "#/components/parameters/account"}
        - {$ref: "#/components/parameters/transaction"}
        - {$ref: "#/components/parameters/page"}
        - {$ref: "#/components/parameters/per_page"}
        - {$ref: "#/components/parameters/order"}
      responses:
        "200":
          description: One page of the list.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Page"
                properties: {items: {type: array, items: {$ref: "#/components/schemas/Movement"}}}
        default: {$ref: "#/components/responses/Error"}
  /transactions:
    get:
      operationId: listTransactions
      summary: The transactions that reached the contracts
      parameters:
        - {$ref: "#/components/parameters/round"}
        - {$ref: "#/components/parameters/account"}
        - {$ref: "#/components/parameters/transaction"}
        - {$ref: "#/components/parameters/page"}
        - {$ref: "#/components/parameters/per_page"}
        - {$ref: "#/components/parameters/order"}
      responses:
        "200":
          description: One page of the list.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Page"
                properties: {items: {type: array, items: {$ref: "#/components/schemas/Transaction"}}}
        default: {$ref: "#/components/responses/Error"}
  /accounts:
    get:
      operationId: listAccounts
      summary: Accounts, with their balances
      parameters:
        - {$ref: "#/components/parameters/account"}
        - {$ref: "#/components/parameters/search"}
        - {$ref: "#/components/parameters/page"}
        - {$ref: "#/components/parameters/per_page"}
        - {$ref: "#/components/parameters/order"}
      responses:
        "200":
          description: One page of the list.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Page"
                properties: {items: {type: array, items: {$ref: "#/components/schemas/Account"}}}
        default: {$ref: "#/components/responses/Error"}
  /findings:
    get:
      operationId: listFindings
      summary: What the audit found wrong
      parameters:
        - {$ref: "#/components/parameters/round"}
        - {$ref: "#/components/parameters/transaction"}
        - {$ref: "#/components/parameters/page"}
        - {$ref: "#/components/parameters/per_page"}
        - {$ref: "#/components/parameters/order"}
      responses:
        "200":
          description: One page of the list.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Page"
                properties: {items: {type: array, items: {$ref: "#/components/schemas/Finding"}}}
        default: {$ref: "#/components/responses/Error"}
  /rounds/{number}:
    get:
      operationId: getRound
      summary: One round, in full
      parameters:
        - {$ref: "#/components/parameters/number"}
      responses:
        "200":
          description: The document.
          content: {application/json: {schema: {$ref: "#/components/schemas/RoundDetail"}}}
        default: {$ref: "#/components/responses/Error"}
  /networks/{name}:
    get:
      operationId: getNetwork
      summary: A round's network, laid out as a diagram
      parameters:
        - {$ref: "#/components/parameters/name"}
      responses:
        "200":
          description: The document.
          content: {application/json: {schema: {$ref: "#/components/schemas/Network"}}}
        default: {$ref: "#/components/responses/Error"}
  /accounts/{address}:
    get:
      operationId: getAccount
      summary: One account, with its totals
      parameters:
        - {$ref: "#/components/parameters/address"}
      responses:
        "200":
          description: The document.
          content: {application/json: {schema: {$ref: "#/components/schemas/AccountDetail"}}}
        default: {$ref: "#/components/responses/Error"}
  /accounts/{address}/statement.html:
    get:
      operationId: getStatementHtml
      summary: An account's whole statement, as HTML
      parameters:
        - {$ref: "#/components/parameters/address"}
      responses:
        "200":
          description: The document.
          content: {text/html: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Error"}
  /accounts/{address}/statement.csv:
    get:
      operationId: getStatementCsv
      summary: An account's whole statement, as CSV
      parameters:
        - {$ref: "#/components/parameters/address"}
      responses:
        "200":
          description: The document.
          content: {text/csv: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Error"}
  /accounts/{address}/bill:
    get:
      operationId: getBill
      summary: What an account's electricity cost, by local day of delivery
      parameters:
        - {$ref: "#/components/parameters/address"}
        - {$ref: "#/components/parameters/from"}
        - {$ref: "#/components/parameters/to"}
        - {$ref: "#/components/parameters/timezone"}
      responses:
        "200":
          description: The document.
          content: {application/json: {schema: {$ref: "#/components/schemas/Bill"}}}
        default: {$ref: "#/components/responses/Error"}
  /accounts/{address}/bill.html:
    get:
      operationId: getBillHtml
      summary: The bill as HTML
      parameters:
        - {$ref: "#/components/parameters/address"}
        - {$ref: "#/components/parameters/from"}
        - {$ref: "#/components/parameters/to"}
        - {$ref: "#/components/parameters/timezone"}
      responses:
        "200":
          description: The document.
          content: {text/html: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Error"}
  /accounts/{address}/bill.csv:
    get:
      operationId: getBillCsv
      summary: The bill as CSV
      parameters:
        - {$ref: "#/components/parameters/address"}
        - {$ref: "#/components/parameters/from"}
        - {$ref: "#/components/parameters/to"}
        - {$ref: "#/components/parameters/timezone"}
      responses:
        "200":
          description: The document.
          content: {text/csv: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Error"}
  /abi:
    get:
      operationId: getAbi
      summary: The ABI of each of the deployment's contracts and of the test token, by name
      responses:
        "200":
          description: The document.
          content: {application/json: {schema: {type: object, additionalProperties: {type: array}}}}
        default: {$ref: "#/components/responses/Error"}
  /openapi.json:
    get:
      operationId: getOpenApi
      summary: This description
      responses:
        "200":
          description: The document.
          content: {application/json: {schema: {type: object, additionalProperties: true}}}
        default: {$ref: "#/components/responses/Error"}
  /attention:
    get:
      operationId: getAttention
      summary: What needs attention in the market
      tags: [household]
      responses:
        "200":
          description: The document.
          content: {application/json: {schema: {$ref: "#/components/schemas/Attention"}}}
        "429": {$ref: "#/components/responses/Limited"}
        default: {$ref: "#/components/responses/Error"}
  /accounts/{address}/home:
    get:
      operationId: getHome
      summary: Any address's money, memberships and problems, and the rounds that take bids
      tags: [household]
      parameters:
        - {$ref: "#/components/parameters/address"}
      responses:
        "200":
          description: The document.
          content: {application/json: {schema: {$ref: "#/components/schemas/Home"}}}
        "429": {$ref: "#/components/responses/Limited"}
        default: {$ref: "#/components/responses/Error"}
  /accounts/{address}/bids/{number}:
    get:
      operationId: getBid
      summary: A player's standing bid in a round, and the terms that a bid must fit
      tags: [household]
      parameters:
        - {$ref: "#/components/parameters/address"}
        - {$ref: "#/components/parameters/number"}
      responses:
        "200":
          description: The document.
          content: {application/json: {schema: {$ref: "#/components/schemas/StandingBid"}}}
        "422": {$ref: "#/components/responses/Refused"}
        "429": {$ref: "#/components/responses/Limited"}
        default: {$ref: "#/components/responses/Error"}
  /accounts/{address}/proposals:
    post:
      operationId: propose
      summary: Prepare an action for a wallet. Nothing is signed, sent or stored
      tags: [household]
      parameters:
        - {$ref: "#/components/parameters/address"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Request"}}}
      responses:
        "200":
          description: The document.
          content: {application/json: {schema: {$ref: "#/components/schemas/Proposal"}}}
        "422": {$ref: "#/components/responses/Refused"}
        "429": {$ref: "#/components/responses/Limited"}
        default: {$ref: "#/components/responses/Error"}
  /relayer:
    get:
      operationId: getRelayer
      summary: Whether the server pays gas, and its limits
      tags: [household]
      responses:
        "200":
          description: The document.
          content: {application/json: {schema: {$ref: "#/components/schemas/Relayer"}}}
        default: {$ref: "#/components/responses/Error"}
  /relay:
    post:
      operationId: relay
      summary: Send a member's signed message at the relayer's cost
      tags: [household]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/SignedMessage"}}}
      responses:
        "200":
          description: It is confirmed.
          content: {application/json: {schema: {$ref: "#/components/schemas/Relayed"}}}
        "403": {$ref: "#/components/responses/NotMember"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "422": {$ref: "#/components/responses/Refused"}
        "429": {$ref: "#/components/responses/Limited"}
        "501": {$ref: "#/components/responses/NoRelayer"}
        "504": {$ref: "#/components/responses/Unconfirmed"}
        default: {$ref: "#/components/responses/Error"}

components:
  parameters:
    number: {name: number, in: path, required: true, description: The round., schema: {type: integer, minimum: 1}}
    name: {name: name, in: path, required: true, description: A round's `network`., schema: {type: string}}
    address: {name: address, in: path, required: true, schema: {$ref: "#/components/schemas/Address"}}
    round: {name: round, in: query, description: From 1., schema: {type: integer, minimum: 0}}
    period: {name: period, in: query, description: From 0., schema: {type: integer, minimum: 0}}
    start_utc_s: {name: start_utc_s, in: query, description: When the settlement period starts., schema: {type: integer}}
    account: {name: account, in: query, schema: {$ref: "#/components/schemas/Address"}}
    transaction: {name: transaction, in: query, schema: {$ref: "#/components/schemas/Hash"}}
    search: {name: search, in: query, description: A part of a name or an address., schema: {type: string}}
    page: {name: page, in: query, schema: {type: integer, minimum: 1, default: 1}}
    per_page: {name: per_page, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
    order: {name: order, in: query, schema: {enum: [oldest, newest], default: oldest}}
    from: {name: from, in: query, description: The first day., schema: {type: string, format: date}}
    to: {name: to, in: query, description: The last day., schema: {type: string, format: date}}
    timezone: {name: timezone, in: query, description: An IANA zone. By default the tariff's., schema: {type: string}}

  responses:
    Error:
      description: 400 for a bad request, 404 for what does not exist, and 503 while the chain cannot be read.
      content: &error {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
    NotMember: {description: The account is not registered., content: *error}
    TooLarge: {description: The body is over `body_bytes`., content: *error}
    Refused: {description: The contracts would refuse it., content: *error}
    NoRelayer: {description: This server pays no gas., content: *error}
    Unconfirmed: {description: It was sent and may still be mined., content: *error}
    Limited:
      description: A limit is reached, and nothing was sent.
      headers: {Retry-After: {description: Seconds to wait., schema: {type: integer}}}
      content: *error

  schemas:
    Address: {type: string, pattern: "^0x[0-9a-fA-F]{40}$"}
    Hash: {type: string, pattern: "^0x[0-9a-fA-F]{64}$"}
    Hex: {type: string, pattern: "^0x([0-9a-fA-F]{2})*$"}
    Units: {type: string, pattern: "^-?[0-9]+$", description: "Whole token units, positive if received."}
    Amounts:
      type: object
      description: The parts that are not zero, named as in a statement.
      additionalProperties: {$ref: "#/components/schemas/Units"}
    Error:
      type: object
      required: [error]
      properties:
        error: {type: string, description: A sentence that names the cause.}
    Page:
      type: object
      required: [total, page, per_page, next, items]
      properties:
        total: {type: integer}
        page: {type: integer}
        per_page: {type: integer}
        next: {type: [string, "null"], description: The path of the next page.}
        items: {type: array}
    Status:
      type: object
      properties:
        format: {type: string}
        chain_id: {type: integer}
        contracts: {type: object, description: "The address of each, by name."}
        created: {$ref: "#/components/schemas/Hash", description: The transaction that made the Exchange.}
        token: {$ref: "#/components/schemas/Address"}
        test_token: {type: boolean}
        token_decimals: {type: integer}
        currency: {type: string}
        rounds: {type: integer}
        accounts: {type: integer}
        last_transaction: {oneOf: [{$ref: "#/components/schemas/Hash"}, {type: "null"}]}
        indexed: {type: [object, "null"], description: The `block` and `time_utc_s` that have been read up to.}
        audit: {type: [object, "null"], description: The summary of `te-chain audit --json`.}
        live: {type: boolean}
        stalled: {type: boolean, description: True while the chain cannot be read.}
    Round:
      type: object
      properties:
        round: {type: integer}
        market: {type: [string, "null"]}
        market_title: {type: string}
        phase: {enum: [open, cleared, settled, cancelled]}
        currency: {type: string}
        start_utc_s: {type: integer}
        periods: {type: integer}
        period_s: {type: integer}
        bidders: {type: integer}
        orders: {type: integer}
        sold_j: {type: [integer, "null"]}
        losses_j: {type: [integer, "null"]}
        mean_price_nano: {type: [integer, "null"]}
        lowest_price_nano: {type: [integer, "null"]}
        highest_price_nano: {type: [integer, "null"]}
        congested: {type: integer, description: A count of lines.}
        transaction: {$ref: "#/components/schemas/Hash"}
        audit: {type: [object, "null"], description: Its verdict.}
    RoundDetail:
      $ref: "#/components/schemas/Round"
      properties:
        network: {type: [string, "null"]}
        terms: {type: object}
        sealed_bids: {type: integer, description: Those not revealed.}
        shares_period: {type: boolean}
        on_chain_proof: {type: [string, "null"]}
        by_quorum: {type: [boolean, "null"]}
        voided: {type: [string, "null"], description: The arbiter's reason.}
        dismissed: {type: boolean, description: Whether the operator cancelled the request.}
        approvals: {type: integer}
        transactions: {type: object, description: One for each step.}
        flows: {type: array}
        earn_split: {type: [object, "null"]}
        storage: {type: array}
        convergence: {type: array}
        charts: {type: array}
        tables: {type: array}
        wording: {type: object}
        traits: {type: object}
        problems: {type: array, items: {type: string}, description: What could not be read.}
    Period:
      type: object
      properties:
        round: {type: integer}
        period: {type: integer, description: From 0.}
        start_utc_s: {type: integer}
        supply: {type: array, items: {type: array}, description: Steps of joules so far and a limit.}
        demand: {type: array, items: {type: array}, description: Steps of joules so far and a limit.}
        sold_j: {type: [integer, "null"]}
        losses_j: {type: [integer, "null"]}
        mean_price_nano: {type: [integer, "null"]}
        prices_nano: {type: [object, "null"], description: "For each of energy, loss, congestion and voltage, a list by bus index."}
        congested: {type: array, items: {type: integer}, description: Indexes of branches.}
        transaction: {oneOf: [{$ref: "#/components/schemas/Hash"}, {type: "null"}]}
    Order:
      type: object
      properties:
        round: {type: integer}
        account: {$ref: "#/components/schemas/Address"}
        name: {type: string}
        period: {type: integer, description: From 0.}
        start_utc_s: {type: integer}
        bus: {type: [string, "null"], description: Its name.}
        side: {enum: [buy, sell]}
        marks: {type: array, items: {enum: [taker, storage, reactive, indivisible, withdrawn]}}
        quantity_j: {type: integer}
        limit_nano: {type: integer}
        filled_j: {type: [integer, "null"]}
        price_nano: {type: [integer, "null"]}
        parts_nano: {type: [object, "null"]}
        transaction: {$ref: "#/components/schemas/Hash"}
    Trade:
      type: object
      properties:
        round: {type: integer}
        period: {type: integer}
        seller: {$ref: "#/components/schemas/Address"}
        seller_name: {type: string}
        buyer: {$ref: "#/components/schemas/Address"}
        buyer_name: {type: string}
        quantity_j: {type: integer}
        price_nano: {type: integer}
        charge_nano: {type: integer}
        transaction: {oneOf: [{$ref: "#/components/schemas/Hash"}, {type: "null"}]}
    Payout:
      type: object
      properties:
        round: {type: integer}
        account: {$ref: "#/components/schemas/Address"}
        name: {type: string}
        role: {type: string}
        start_utc_s: {type: integer}
        sold_j: {type: integer}
        bought_j: {type: integer}
        imbalance_j: {type: integer}
        amounts_units: {$ref: "#/components/schemas/Amounts"}
        net_units: {$ref: "#/components/schemas/Units"}
        unpaid_units: {$ref: "#/components/schemas/Units"}
        earn_split: {type: [object, "null"]}
        baseline_j: {type: [integer, "null"]}
        scheduled_j: {type: array, items: {type: integer}, description: Net export by period.}
        readings_j: {type: array, items: {type: [integer, "null"]}}
        readings_transaction: {oneOf: [{$ref: "#/components/schemas/Hash"}, {type: "null"}]}
        meter: {type: [object, "null"], description: A list by interval for each figure.}
        period_utc_s: {type: [integer, "null"], description: The settlement period whose first run the payout waits for.}
        transaction: {oneOf: [{$ref: "#/components/schemas/Hash"}, {type: "null"}]}
    Run:
      type: object
      properties:
        account: {$ref: "#/components/schemas/Address"}
        name: {type: string}
        kind: {enum: [metering, correction]}
        start_utc_s: {type: integer}
        interval_s: {type: integer}
        intervals: {type: integer}
        final_utc_s: {type: integer}
        tariff: {type: [integer, "null"]}
        fees: {type: object}
        rounds: {type: array, items: {type: object}}
        amounts_units: {$ref: "#/components/schemas/Amounts"}
        net_units: {$ref: "#/components/schemas/Units", description: "The whole bill, without the trades."}
        change_units: {$ref: "#/components/schemas/Units", description: From the last bill.}
        deferred_units: {$ref: "#/components/schemas/Units"}
        explained: {type: boolean, description: Whether the auditor gets the same.}
        meter: {type: [object, "null"], description: A list by interval for each figure.}
        reductions: {type: array, items: {type: object}}
        transaction: {$ref: "#/components/schemas/Hash"}
        block: {type: integer}
        time_utc_s: {type: integer}
    Movement:
      type: object
      properties:
        account: {$ref: "#/components/schemas/Address"}
        name: {type: string}
        kind: {type: string}
        amount_units: {$ref: "#/components/schemas/Units"}
        balance_units: {$ref: "#/components/schemas/Units", description: After it.}
        deferred_units: {$ref: "#/components/schemas/Units", description: The part of a charge that became a debt or was set off.}
        debt_change_units: {$ref: "#/components/schemas/Units"}
        amounts_units: {$ref: "#/components/schemas/Amounts"}
        round: {type: [integer, "null"]}
        period_utc_s: {type: [integer, "null"]}
        transaction: {$ref: "#/components/schemas/Hash"}
        block: {type: integer}
        time_utc_s: {type: integer}
    Transaction:
      type: object
      properties:
        transaction: {$ref: "#/components/schemas/Hash"}
        block: {type: integer}
        time_utc_s: {type: integer}
        round: {type: [integer, "null"]}
        events: {type: object, description: A count for each name.}
        office: {enum: [oracle, meter, null]}
        account: {$ref: "#/components/schemas/Address", description: The sender.}
        name: {type: string}
        to: {oneOf: [{$ref: "#/components/schemas/Address"}, {type: "null"}]}
        gas_used: {type: integer}
    Account:
      type: object
      properties:
        account: {$ref: "#/components/schemas/Address"}
        name: {type: string}
        role: {type: [string, "null"]}
        bus: {type: [string, "null"], description: Its name.}
        balance_units: {$ref: "#/components/schemas/Units"}
        free_units: {$ref: "#/components/schemas/Units"}
        locked_units: {$ref: "#/components/schemas/Units"}
        pledged_units: {$ref: "#/components/schemas/Units"}
        bonded_units: {$ref: "#/components/schemas/Units"}
        debt_units: {$ref: "#/components/schemas/Units"}
    AccountDetail:
      $ref: "#/components/schemas/Account"
      properties:
        rounds: {type: integer}
        sold_j: {type: integer}
        bought_j: {type: integer}
        amounts_units: {$ref: "#/components/schemas/Amounts"}
        net_units: {$ref: "#/components/schemas/Units"}
    Finding:
      type: object
      properties:
        rule: {type: string}
        message: {type: string}
        round: {type: [integer, "null"]}
        account: {type: [string, "null"]}
        name: {type: [string, "null"]}
        amount: {type: [string, "null"]}
        unit: {type: [string, "null"]}
        transaction: {type: [string, "null"]}
    Network:
      type: object
      properties:
        root: {type: integer, description: The index of the slack bus.}
        buses: {type: array, items: {type: object}, description: "In the order of their indexes, each with its `name`."}
        branches: {type: array, items: {type: object}}
        phases: {type: array, items: {type: object}, description: "For three phases, the `place` of each in the lists of prices."}
    Bill:
      description: Unlike other amounts, its costs are positive where the account pays.
      type: object
      properties:
        format: {type: string}
        account: {type: string}
        address: {$ref: "#/components/schemas/Address"}
        chain_id: {type: integer}
        exchange: {$ref: "#/components/schemas/Address"}
        test_token: {type: boolean}
        token_decimals: {type: integer}
        currency: {type: [string, "null"]}
        time_zone: {type: string}
        from: {type: string}
        to: {type: string}
        as_of: {type: string}
        status: {enum: [pending, estimated, metered, final]}
        imported_kwh: {type: number}
        exported_kwh: {type: number}
        lines: {type: array, items: {$ref: "#/components/schemas/BillLine"}}
        total_cents: {type: integer}
        total_units: {$ref: "#/components/schemas/Units"}
        corrections_cents: {type: integer}
        tariff_alone_cents: {type: [integer, "null"]}
        saving_cents: {type: [integer, "null"]}
        balance_cents: {type: integer}
        debt_cents: {type: integer}
        days: {type: array, items: {$ref: "#/components/schemas/BillDay"}}
    BillLine:
      type: object
      properties:
        item: {type: string}
        title: {type: string}
        about: {type: string}
        kwh: {type: [number, "null"]}
        average_price: {type: [number, "null"]}
        cost_cents: {type: integer}
        cost_units: {$ref: "#/components/schemas/Units"}
    BillDay:
      type: object
      properties:
        date: {type: string}
        status: {enum: [pending, estimated, metered, final]}
        imported_kwh: {type: number}
        exported_kwh: {type: number}
        energies_kwh: {type: object}
        costs_cents: {type: object}
        total_cents: {type: integer}
        total_units: {$ref: "#/components/schemas/Units"}
        corrections_cents: {type: integer}
        corrections: {type: array, items: {type: object}}
        tariff_alone_cents: {type: [integer, "null"]}
        saving_cents: {type: [integer, "null"]}
    Attention:
      type: object
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/AttentionItem"}}
    AttentionItem:
      type: object
      properties:
        kind: {type: string}
        account: {oneOf: [{$ref: "#/components/schemas/Address"}, {type: "null"}]}
        message: {type: string}
        action: {type: string, description: What to do.}
    Home:
      type: object
      properties:
        account: {$ref: "#/components/schemas/Address"}
        name: {type: string}
        role: {type: [string, "null"], description: Null unless it is registered.}
        currency: {type: string}
        time_zone: {type: string}
        now_utc_s: {type: integer}
        wallet_units: {$ref: "#/components/schemas/Units"}
        balance_units: {$ref: "#/components/schemas/Units"}
        available_units: {$ref: "#/components/schemas/Units", description: What it can bid with or withdraw.}
        locked_units: {$ref: "#/components/schemas/Units"}
        cover_units: {$ref: "#/components/schemas/Units"}
        debt_units: {$ref: "#/components/schemas/Units"}
        memberships: {type: array, items: {type: object}, description: "Each with `tariff`, `first_day`, `last_day`, `import_kw` and `export_kw`."}
        owner: {$ref: "#/components/schemas/Address"}
        bidding_key: {oneOf: [{$ref: "#/components/schemas/Address"}, {type: "null"}]}
        problems: {type: array, items: {$ref: "#/components/schemas/Problem"}}
        open_rounds: {type: array, items: {$ref: "#/components/schemas/OpenRound"}, description: The 100 whose gates close first.}
    Problem:
      type: object
      properties:
        kind: {type: string}
        message: {type: string}
        action: {type: string, description: What to do.}
        remedy: {enum: [deposit, join, veto, null], description: The action that mends it.}
        urgent: {type: boolean}
    OpenRound:
      type: object
      properties:
        round: {type: integer}
        market_title: {type: string}
        start_utc_s: {type: integer}
        periods: {type: integer}
        period_s: {type: integer}
        gate_closes_utc_s: {type: integer}
    StandingBid:
      type: object
      properties:
        round: {type: integer}
        gate_closes_utc_s: {type: integer}
        start_utc_s: {type: integer}
        periods: {type: integer}
        period_s: {type: integer}
        price_floor_nano: {type: integer}
        price_cap_nano: {type: integer}
        flexibility: {type: boolean}
        downward: {type: boolean}
        continuous: {type: boolean}
        bilateral: {type: boolean}
        bus_index: {type: integer}
        locked_units: {$ref: "#/components/schemas/Units"}
        orders: {type: array, items: {$ref: "#/components/schemas/StandingOrder"}}
    StandingOrder:
      type: object
      properties:
        side: {enum: [buy, sell]}
        period: {type: integer}
        quantity_j: {type: integer}
        limit_nano: {type: integer}
        withdrawn: {type: boolean}
        text: {type: string}
    Request:
      type: object
      required: [action]
      properties:
        action: {enum: [join, leave, deposit, withdraw, bid, cancel, bidding_key, veto]}
        amount: {type: string, description: "For deposit and withdraw, in tokens."}
        address: {oneOf: [{$ref: "#/components/schemas/Address"}, {type: "null"}], description: For bidding_key. Null removes the key.}
        round: {type: integer, description: For bid and cancel.}
        orders: {type: array, items: {$ref: "#/components/schemas/RequestedOrder"}, description: For bid. At most 200.}
    RequestedOrder:
      type: object
      required: [side, period, kwh, price]
      properties:
        side: {enum: [buy, sell]}
        period: {type: integer, description: From 0.}
        kwh: {type: string}
        price: {type: string, description: In tokens for one kWh.}
    Proposal:
      type: object
      properties:
        title: {type: string}
        sentences: {type: array, items: {type: string}, description: "What it does, in English."}
        notice: {type: [string, "null"], description: What the owner should acknowledge first.}
        message: {oneOf: [{$ref: "#/components/schemas/Message"}, {type: "null"}], description: Null for a deposit that cannot use a permit.}
        transactions: {type: array, items: {$ref: "#/components/schemas/Call"}, description: "What the owner can send instead, in order."}
    Call:
      type: object
      properties:
        to: {$ref: "#/components/schemas/Address"}
        data: {$ref: "#/components/schemas/Hex"}
    Message:
      type: object
      required: [format, typed_data]
      properties:
        format: {type: string, description: te-chain-signed/1}
        typed_data: {type: object, description: As eth_signTypedData_v4 takes it.}
        previous: {$ref: "#/components/schemas/Hex", description: "In a continuous auction, the payload that stands."}
    SignedMessage:
      $ref: "#/components/schemas/Message"
      required: [signature]
      properties:
        signature: {$ref: "#/components/schemas/Hex"}
    Relayer:
      type: object
      properties:
        address: {oneOf: [{$ref: "#/components/schemas/Address"}, {type: "null"}], description: Null if the server pays no gas.}
        limits: {$ref: "#/components/schemas/Limits"}
        wallet_rpc: {type: [string, "null"], description: A node for wallets that lack the chain.}
    Limits:
      type: object
      properties:
        body_bytes: {type: integer}
        requests_per_minute: {type: integer, description: For each network address.}
        messages_per_hour: {type: integer, description: For each member.}
        gas_per_day: {type: integer, description: For each member.}
    Relayed:
      type: object
      properties:
        transactions: {type: array, items: {$ref: "#/components/schemas/Hash"}}

"""The page on which a household takes part with its own wallet, and the relayer that pays its gas."""

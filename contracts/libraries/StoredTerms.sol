// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {EarnTerms, Terms} from "../Types.sol";

/// @dev A round's `Terms` as `Calendar` keeps them, in three storage slots fewer. The exchange has the terms of
/// bidding, there is only one verifier, and an array would take a slot of its own.
struct StoredTerms {
    uint32 deliveryStart;
    uint32 resultDeadline;
    uint32 meterDeadline;
    int48 shortfallPrice;
    int48 surplusPrice;
    uint48 maxLossJ;
    uint16 maxLossBps;
    uint48 requestJ;
    uint96 sponsorBond;
    uint48 revealBondMicro;
    uint16 providerBps;
    uint24 voidWindowS;
    bool downward;
    bool namesVerifier;
    int16 zBound0;
    int16 zBound1;
    int16 zBound2;
    int16 zBound3;
    uint16 keepBps0;
    uint16 keepBps1;
    uint16 keepBps2;
    uint16 keepBps3;
    uint16 keepBps4;
    bytes32 networkHash;
    bytes32 fixedLoadHash;
}

/// @title Copies terms into storage and back, field by field
library TermsStorage {
    /// @dev Stores all of the terms but `bidding`.
    function write(StoredTerms storage self, Terms memory terms) internal {
        (self.deliveryStart, self.resultDeadline, self.meterDeadline) =
        (terms.deliveryStart, terms.resultDeadline, terms.meterDeadline);
        (self.shortfallPrice, self.surplusPrice) = (terms.shortfallPrice, terms.surplusPrice);
        (self.maxLossJ, self.maxLossBps, self.requestJ) = (terms.maxLossJ, terms.maxLossBps, terms.requestJ);
        (self.sponsorBond, self.revealBondMicro) = (terms.sponsorBond, terms.revealBondMicro);
        (self.providerBps, self.voidWindowS) = (terms.providerBps, terms.voidWindowS);
        (self.downward, self.namesVerifier) = (terms.downward, terms.verifier != address(0));
        (int16[4] memory z, uint16[5] memory keep) = (terms.earn.zBounds, terms.earn.keepBps);
        (self.zBound0, self.zBound1, self.zBound2, self.zBound3) = (z[0], z[1], z[2], z[3]);
        (self.keepBps0, self.keepBps1, self.keepBps2) = (keep[0], keep[1], keep[2]);
        (self.keepBps3, self.keepBps4) = (keep[3], keep[4]);
        (self.networkHash, self.fixedLoadHash) = (terms.networkHash, terms.fixedLoadHash);
    }

    /// @dev Returns all of the terms but `bidding`.
    /// @param verifier The deployment's verifier.
    function read(StoredTerms storage self, address verifier) internal view returns (Terms memory terms) {
        (terms.deliveryStart, terms.resultDeadline, terms.meterDeadline) =
        (self.deliveryStart, self.resultDeadline, self.meterDeadline);
        (terms.shortfallPrice, terms.surplusPrice) = (self.shortfallPrice, self.surplusPrice);
        (terms.maxLossJ, terms.maxLossBps, terms.requestJ) = (self.maxLossJ, self.maxLossBps, self.requestJ);
        (terms.sponsorBond, terms.revealBondMicro) = (self.sponsorBond, self.revealBondMicro);
        (terms.providerBps, terms.voidWindowS) = (self.providerBps, self.voidWindowS);
        (terms.downward, terms.verifier) = (self.downward, self.namesVerifier ? verifier : address(0));
        terms.earn = EarnTerms(
            [self.zBound0, self.zBound1, self.zBound2, self.zBound3],
            [self.keepBps0, self.keepBps1, self.keepBps2, self.keepBps3, self.keepBps4]
        );
        (terms.networkHash, terms.fixedLoadHash) = (self.networkHash, self.fixedLoadHash);
    }
}

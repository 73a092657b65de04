// Hardhat Network with its defaults.
module.exports = {};

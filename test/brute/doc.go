// Package brute holds the brute-force judge, which is all tests.
//
// It makes small random firewalls over tiny fields, gives their text to the
// product, and checks every answer with an interpreter that shares no code with
// the product and tries every packet and every answer of the unknown matches.
//
// MIRAGE_BRUTE_COUNT is the number of firewalls and MIRAGE_BRUTE_SEED the seed of
// the first. A failure prints its seed and the firewall, shrunk.
package brute

// Package simulation is only for tests. It has models of shards and of etcd, which are kept in
// memory and run under testing/synctest's clock. Its own tests run packages reshard, fleet and
// migrate over them, and break things at random. Other packages' tests use them through a [World].
//
// A seed decides a whole run. Each call to a server takes a time, and meets a fate, that is a hash
// of the seed, the caller, the request and the clock. So no two things happen at one instant unless
// one causes the other, and the order in which goroutines run makes no difference.
//
// The same conformance tests run on the models and on real servers.
package simulation

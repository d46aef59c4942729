package main

type adminConfig struct{ Listen string }

func (g *gateway) adminServers() ([]task, error) { return nil, nil }

// Package certs reads the files that TLS settings name. Its types are converted from
// those of package config.
package certs

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
)

// Server is config.ServerTLS.
type Server struct{ CertFile, KeyFile, ClientCAFile string }

// Client is config.ClientTLS.
type Client struct {
	CAFile, CertFile, KeyFile, ServerName string
	InsecureSkipVerify                    bool
}

// Load reads the files. It returns nil if t is not in use.
func (t Server) Load() (*tls.Config, error) {
	if t == (Server{}) {
		return nil, nil
	}
	c := newConfig()
	var err error
	if c.Certificates, err = loadCertificate(t.CertFile, t.KeyFile); err != nil || t.ClientCAFile == "" {
		return c, err
	}
	c.ClientAuth = tls.RequireAndVerifyClientCert
	c.ClientCAs, err = loadAuthorities(t.ClientCAFile)
	return c, err
}

// Load reads the files.
func (t Client) Load() (c *tls.Config, err error) {
	c = newConfig()
	c.ServerName, c.InsecureSkipVerify = t.ServerName, t.InsecureSkipVerify
	if t.CertFile != "" || t.KeyFile != "" {
		c.Certificates, err = loadCertificate(t.CertFile, t.KeyFile)
	}
	if err == nil && t.CAFile != "" {
		c.RootCAs, err = loadAuthorities(t.CAFile)
	}
	return c, err
}

// newConfig has full records from the start, since half a reply is of no use to anyone.
func newConfig() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, DynamicRecordSizingDisabled: true}
}

func loadCertificate(certFile, keyFile string) ([]tls.Certificate, error) {
	if certFile == "" || keyFile == "" {
		return nil, errors.New("needs both cert_file and key_file")
	}
	certificate, err := tls.LoadX509KeyPair(certFile, keyFile)
	return []tls.Certificate{certificate}, err
}

func loadAuthorities(file string) (*x509.CertPool, error) {
	pem, err := os.ReadFile(file)
	pool := x509.NewCertPool()
	if err == nil && !pool.AppendCertsFromPEM(pem) {
		err = fmt.Errorf("%s has no PEM certificate in it", file)
	}
	return pool, err
}

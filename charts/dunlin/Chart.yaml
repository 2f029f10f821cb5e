apiVersion: v2
name: dunlin
description: An operator that gives each tenant its own SQL database, and moves databases between pods live.
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [database, multi-tenant, sqlite, postgresql]

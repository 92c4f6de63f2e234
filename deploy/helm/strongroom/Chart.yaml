apiVersion: v2
name: strongroom
description: A secrets cluster that speaks HashiCorp Vault's API
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"

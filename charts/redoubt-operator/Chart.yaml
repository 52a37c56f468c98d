apiVersion: v2
name: redoubt-operator
description: The operator for Redoubt, a Redis-compatible engine
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [redis, cache, operator]
annotations:
  artifacthub.io/license: Apache-2.0

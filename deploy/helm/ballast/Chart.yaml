apiVersion: v2
name: ballast
description: Block volumes that move themselves to the drives that serve them fastest
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"

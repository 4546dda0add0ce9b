// Command follow prints a Ballast cluster's plans as they change, across changes of leader.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"ballast.example/follow/ballastv1"
)

// watch prints changes until its stream ends, and returns the token from which to go on.
func watch(ctx context.Context, client ballastv1.WatchServiceClient, token string) (string, error) {
	stream, err := client.Watch(ctx, &ballastv1.WatchRequest{
		Kinds:       []ballastv1.ResourceKind{ballastv1.ResourceKind_RESOURCE_KIND_PLAN},
		ResumeToken: token,
	})
	if err != nil {
		return token, err
	}
	for {
		message, err := stream.Recv()
		if err != nil {
			return token, err
		}
		if message.StartOver {
			fmt.Println("all plans follow")
		}
		for _, change := range message.Changes {
			if plan := change.GetPlan(); plan != nil && !change.Removed {
				fmt.Printf("plan %d is %s: %s\n", plan.Id, plan.State, plan.Summary)
			}
		}
		token = message.ResumeToken
	}
}

func main() {
	controller := flag.String("controller", "127.0.0.1:7400", "HOST:PORT of any controller")
	flag.Parse()

	plain := grpc.WithTransportCredentials(insecure.NewCredentials())
	connection, err := grpc.NewClient(*controller, plain)
	if err != nil {
		log.Fatal(err)
	}
	client := ballastv1.NewWatchServiceClient(connection)
	for token := ""; ; time.Sleep(time.Second) {
		token, err = watch(context.Background(), client, token)
		if status.Code(err) != codes.Unavailable {
			log.Fatal(err)
		}
		log.Print(err)
	}
}
